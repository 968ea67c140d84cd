"""CDC's yearly BRFSS files, as they were when last recorded. CDC sometimes reissues one."""

from typing import NamedTuple

BRFSS_ADDRESS = "https://www.cdc.gov/brfss/annual_data"


class Release(NamedTuple):
    name: str
    size: int
    sha256: str


BRFSS = {
    2011: Release("LLCP2011XPT.ZIP", 131_547_028, "b8839b393b2f162571223ea40f4f7e60027e24638c200b2ed4751cc7df6f3ad9"),
    2012: Release("LLCP2012XPT.ZIP", 95_413_628, "74dfb4dad0eab7a9d84134477a98796dcc1ad9eb7e853e89ebc0d4a5d6be04a5"),
    2013: Release("LLCP2013XPT.ZIP", 128_972_628, "1d227324b889ad03a95e3262dd59b33a7557390c1ed586777f2ade9f1df70e48"),
    2014: Release("LLCP2014XPT.zip", 72_251_217, "ee6d43cc7034d04635901e06186e8d90a07bd94b39b20ed72c8ce8943315fabe"),
    2015: Release("LLCP2015XPT.zip", 98_843_355, "38bfd48c64b99328c67feac36cedfff6f2991d49e89c4ffd549083cb626764f0"),
    2016: Release("LLCP2016XPT.zip", 83_360_774, "eac600a8817ef2375eff5cdccba07d820565b61930cab32e24b1c673002ebe83"),
    2017: Release("LLCP2017XPT.zip", 106_730_113, "ed692aae6a5b240c07fe186f0397b874553b805dcc83ab043c234386003bea07"),
    2018: Release("LLCP2018XPT.zip", 72_859_719, "279fa976b2f651839fb15f801f8e822806405ba7280fac705af0ffda3bfef648"),
    2019: Release("LLCP2019XPT.zip", 97_972_814, "67f64f88ba45faf7c6e73341e75ee392e525c672fcadd5a6618bf5c4fffba304"),
    2020: Release("LLCP2020XPT.zip", 67_497_017, "132269948a09506392c417c4042c052f088c86334ee3bc34c2776501f240b4b6"),
    2021: Release("LLCP2021XPT.zip", 81_597_005, "e8a6e290cdcb6bff82d8f37dff6c3f3e435d428191eb529a716cf9f5316aa621"),
    2022: Release("LLCP2022XPT.zip", 84_614_105, "b6319c949b7289f8020fc903c3c2d38fe7e0b28ad703dcd81547f5cd0c0dcfeb"),
    2023: Release("LLCP2023XPT.zip", 93_237_818, "d1ab80e4806a1d07bd3e40ec78c971ad9ff920f3ea5f6049780aeaa41ff31f43"),
    2024: Release("LLCP2024XPT.zip", 83_007_956, "d33de91a584e866f657d29b1d5b51b5672467286ed22d021e36ee3c7b4d712a4"),
}
