"""What the tests share: independent references, generated scenes, and writers of other programs' files."""
