"""How many components a tensor holds, as opposed to how many predict it best."""
