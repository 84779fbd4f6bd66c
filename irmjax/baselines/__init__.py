"""Methods to compare Inexact Restoration with."""
