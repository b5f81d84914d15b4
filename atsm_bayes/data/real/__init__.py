"""Real yields beside the nominal ones: continuous zero yields, from the same days."""
