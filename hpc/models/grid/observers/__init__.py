"""What watches a run on a grid from outside its step loop. `registry.py` lists the observers."""
