"""Flow, shooting, Floquet multipliers and harmonic balance."""
