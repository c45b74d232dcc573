package mirror

// Listen lets a test stand in for RabbitMQ.
var Listen = &listen
