"""The proposers, each of which looks at the window and suggests edits to the leading explanation."""
