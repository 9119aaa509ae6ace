"""The ParaView filter: the plugin, and the worker that interpolates for it."""
