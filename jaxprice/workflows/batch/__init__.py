"""Every chain of many files, fitted by several processes and written to a folder."""
