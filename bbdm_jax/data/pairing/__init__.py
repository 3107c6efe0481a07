"""From a user's folders and lists to pairs of files."""
