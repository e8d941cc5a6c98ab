"""Any hyperbolic system: one kernel for n unknowns, which calls the law by address."""
