# One value of a stored train, at indices counted from 0. docs/formats.md describes the layout.
using HDF5

function value(path, index; component = "2121")  # for example value("out.h5", [128, 128, 127])
    h5open(path) do file
        group = haskey(file, "components") ? file["components/$component"] : file
        bits = read_attribute(group["grid"], "bits")
        scales = [[(i >> s) & 1 for i in index] for s in bits-1:-1:0]
        fused = read_attribute(group["grid"], "layout") == "fused"
        digits = fused ? [sum(b .* 2 .^ (0:length(b)-1)) for b in scales] : vcat(scales...)
        v = [1.0]
        if read_attribute(group, "kind") == "combined"
            position = findfirst(==(component), split(read_attribute(group, "components"), ","))
            digits, v = [position - 1; digits], [read_attribute(group, "scales")[position]]
        end
        for (site, digit) in enumerate(digits)
            v = read(group["cores/$site"])[:, digit+1, :] * v
        end
        v[1]
    end
end
