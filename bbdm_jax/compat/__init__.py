"""All that only runs of earlier releases need. No other package compares a version number."""
