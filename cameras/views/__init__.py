"""Find the depths that one photograph sees, from its neighbours."""
