from fabkit.spectra.series.frames import HEAD_BYTES as HEAD_BYTES  # noqa  # ALIAS
from fabkit.spectra.series.frames import FrameLabel as Label  # noqa  # ALIAS
from fabkit.spectra.series.frames import header_cells as first_rows  # noqa  # ALIAS
from fabkit.spectra.series.frames import read_header as head_of  # noqa  # ALIAS
from fabkit.spectra.series.frames import label_columns as label_columns  # ALIAS
from fabkit.spectra.series.frames import row_labels as labels_of  # noqa  # ALIAS
from fabkit.spectra.series.frames import heading_role as role_of  # noqa  # ALIAS
from fabkit.spectra.series.frames import unit_notes as unit_notes  # ALIAS
