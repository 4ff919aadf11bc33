"""The herd model: a preset of the reaction-diffusion engine."""
