"""Every settings model, and how settings are loaded."""
