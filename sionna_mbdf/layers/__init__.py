"""What all layers share: base classes, argument checks, β and the modulation. Private."""
