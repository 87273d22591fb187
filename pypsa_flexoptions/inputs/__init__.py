"""Import paths that earlier manuals showed. The public names are in `pypsa_flexoptions`."""
