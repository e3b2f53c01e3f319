"""Sends notifications of alerts through Apprise."""
