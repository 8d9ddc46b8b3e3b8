"""Keys and dates, and the order that they imply."""
