"""Data: `tables` reads them, `observations` checks them against a model, `rows` lays them out."""
