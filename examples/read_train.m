% One value v of the train stored at path, at an index counted from 0. docs/formats.md describes the layout.
kind = h5readatt(path, '/', 'kind'); root = '';
if strcmp(kind, 'components'), root = ['/components/' component]; end  % such as '2121'
bits = double(h5readatt(path, [root '/grid'], 'bits'));
b = mod(floor(index(:) ./ 2.^(bits-1:-1:0)), 2);  % one row per variable
if strcmp(h5readatt(path, [root '/grid'], 'layout'), 'fused'), digits = 2.^(0:numel(index)-1) * b; else, digits = b(:)'; end
v = 1;
if strcmp(kind, 'combined')
    position = find(strcmp(strsplit(h5readatt(path, '/', 'components'), ','), component));
    scales = h5readatt(path, '/', 'scales'); digits = [position - 1, digits]; v = scales(position);
end
for site = 1:numel(digits)
    core = h5read(path, [root sprintf('/cores/%d', site)]);
    if isstruct(core), core = complex(core.r, core.i); end
    v = reshape(core(:, digits(site) + 1, :), size(core, 1), []) * v;
end
