"""The analyses that only a rotor-actuated Twistcar has."""
