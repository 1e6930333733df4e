-- For wrk: sends the requests of a file in turn, and counts the answers with another status.
-- Each line is a path and its headers, joined by tabs.
local requests, position, expected, threads = {}, 0, nil, {}
wrong = 0

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, headers = line:match("^([^\t]*)(.*)$")
    requests[#requests + 1] = "GET " .. path .. " HTTP/1.1\r\nHost: api.example.com"
      .. headers:gsub("\t", "\r\n") .. "\r\n\r\n"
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
