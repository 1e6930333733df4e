-- For wrk: sends the requests of a file in turn, and counts the answers with another status.
-- Each line is a path and its headers, joined by tabs. With a body's length, they are POSTs.
local requests, position, expected, threads = {}, 0, nil, {}
wrong = 0

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  local length = tonumber(arguments[3])
  local method, ending = "GET ", "\r\n\r\n"
  if length > 0 then
    method, ending = "POST ", "\r\nContent-Length: " .. length .. ending .. string.rep("x", length)
  end
  for line in io.lines(arguments[1]) do
    local path, headers = line:match("^([^\t]*)(.*)$")
    requests[#requests + 1] = method .. path .. " HTTP/1.1\r\nHost: api.example.com"
      .. headers:gsub("\t", "\r\n") .. ending
  end
  expected = tonumber(arguments[2])
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function response(status)
  if status ~= expected then wrong = wrong + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests": %d, "us": %d, "wrong": %d, "errors": %d, "p50": %d, "p99": %d}',
    summary.requests, summary.duration, threads[1]:get("wrong"),
    errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(50), latency:percentile(99)))
end
