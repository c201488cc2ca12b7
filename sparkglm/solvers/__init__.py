"""Optimisers. They see merged statistics, never rows."""
