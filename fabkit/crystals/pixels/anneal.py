from fabkit.crystals.pixels.local_search import anneal as anneal  # ALIAS
from fabkit.crystals.pixels.local_search import scorer_for as scorer_for  # ALIAS
