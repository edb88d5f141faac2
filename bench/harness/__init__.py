"""What the scenarios are built from: proxies, load, a landlord, and reports."""
