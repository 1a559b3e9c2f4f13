"""Text -> a parsed formula. This is the only importer of formulaic."""
