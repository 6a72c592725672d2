"""Pricing algorithms: one per file, or per folder where a family shares parts."""
