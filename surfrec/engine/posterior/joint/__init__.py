"""The surface and the errors that groups of sources share, solved together."""
