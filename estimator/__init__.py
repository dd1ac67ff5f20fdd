"""Pure numerics: cell model, filters, fitting and cell files."""
