"""Tests of posed data against one another, which name the usual mistakes in poses."""
