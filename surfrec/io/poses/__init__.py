"""Photographs and depth frames whose poses are known, or can be found."""
