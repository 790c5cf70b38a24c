"""Utilities that know no power systems: files, settings, catalogs, parallel jobs and terminal output."""
