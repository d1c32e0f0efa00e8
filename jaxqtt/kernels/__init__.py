"""The Matsubara and Keldysh formalisms behind one interface."""
