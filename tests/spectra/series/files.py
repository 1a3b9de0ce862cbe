def ocean(rows, clock, pixels):
    return (
        f"Data from flow.txt Node\n\nDate: Thu Jan 05 {clock} EET 2017\nIntegration Time (sec): 2.0E0\n"
        f"XAxis mode: Wavelengths\nNumber of Pixels in Spectrum: {pixels}\n"
        f">>>>>Begin Spectral Data<<<<<\n{rows}"
    )
