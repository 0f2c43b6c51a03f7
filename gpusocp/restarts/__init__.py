"""The runs that one solve may need: rescaled, with large bounds restored, or testing feasibility alone."""
