"""What runs inside ParaView, with only its Python, NumPy and VTK.

`bundling` joins these modules into one file, so they share one set of names.
"""
