"""The only code that knows Pyomo and IDAES."""
