"""The text of each subject, which `terminal` gives to the commands."""
