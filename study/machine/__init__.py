"""What compiled trials run on: its versions, its kept programs, and the cards to compile for."""
