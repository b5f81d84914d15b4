"""Dai and Singleton's A_m(d) diffusions, as Hlouskova and Sögner (2015) write them."""
