"""The ways to fill a gap."""
