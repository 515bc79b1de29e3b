"""The search for a mode: from `starts`, `search` climbs an `objective` and judges the summit."""
