"""Test data against one another before they are fused, and name the mistake that explains a contradiction."""
