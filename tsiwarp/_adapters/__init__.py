"""Thin layers that fit tsiwarp into other libraries."""
