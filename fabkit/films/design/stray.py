from fabkit.films.design.advice import other_light as other_light  # noqa  # ALIAS
from fabkit.films.design.advice import quiet_glare as quiet_glare  # noqa  # ALIAS
from fabkit.films.design.advice import quiet_notices as quiet_notices  # noqa  # ALIAS
from fabkit.films.design.advice import spill as spill  # noqa  # ALIAS
