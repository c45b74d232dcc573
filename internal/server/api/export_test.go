package api

// MaxBatchTime and MaxPageTime let a test have them run out without waiting.
var MaxBatchTime, MaxPageTime = &maxBatchTime, &maxPageTime
