"""The bridge to a MOOS community, as a client of its MOOSDB."""
