"""Error bounds and error bars, and the choices that reach an accuracy cheaply."""
