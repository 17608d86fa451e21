"""The constructions of Avarikioti's thesis, with working constants: slower than the default."""
