"""The Inexact Restoration loop and its two formulations."""
