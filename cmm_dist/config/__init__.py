"""The schema, its loader, and what follows from it: schedule, slots, shapes. Imports no torch."""
