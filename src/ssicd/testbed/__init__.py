"""Real daemons in air that never pauses, and what they cost there."""
