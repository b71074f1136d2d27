"""What keeps both GDALs, rasterio's and pyogrio's, off the network."""

import re

# A second line of defence, behind the checks of each file. curl rejects this proxy before it connects anywhere.
NO_NETWORK = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://crownflow",
    "GDAL_HTTPS_PROXY": "offline://crownflow",
    "GDAL_HTTP_MAX_RETRY": "0",
}
HEAD_BYTES = 65_536  # more than any driver looks at to know its files
# By these, GDAL knows a description of a service or of other files, wherever they stand among the first bytes.
DESCRIPTION = re.compile(
    rb"<(OGR\w+DataSource|GDAL_?(WM|TileIndex)|WCS_GDAL|MRF_META|TileMap|Services|(\w+:)?\w*Capabilities\b)"
    rb"|WFS_Capabilities|gdal_streamed_alg|stac_version|PDS_VERSION_ID|ODL_VERSION_ID|pds\.nasa\.gov/pds4|LBLSIZE",
    re.IGNORECASE,
)
