from fabkit.report.folder import copy_names as copy_names  # noqa  # ALIAS
from fabkit.report.folder import output_folder as output_folder  # noqa  # ALIAS
