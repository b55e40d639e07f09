"""Finding an emitter from cyclic statistics alone, with no decisions."""
