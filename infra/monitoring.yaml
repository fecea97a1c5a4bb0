AWSTemplateFormatVersion: "2010-09-09"
Description: Alarms and a dashboard. docs/runbook.md has an entry for each alarm.

Parameters:
  Service:
    Type: String
  ApiId:
    Type: String
  DatabaseId:
    Type: String
    Description: none for an existing database, which its team watches.
  HasProxy:
    Type: String
  AlarmEmail:
    Type: String
  Billing:
    Type: String
  Usage:
    Type: String
  CallersApiId:
    Type: String
    Description: none without the HTTP API.
  GatewayLogs:
    Type: String

Conditions:
  HasApi: !Not [!Equals [!Ref CallersApiId, none]]
  HasUsage: !Equals [!Ref Usage, "true"]
  HasBilling: !Equals [!Ref Billing, "true"]
  HasEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  OwnDatabase: !Not [!Equals [!Ref DatabaseId, none]]
  ShowsProxy: !Equals [!Ref HasProxy, "true"]

Resources:
  Topic:
    Type: AWS::SNS::Topic

  Email:
    Type: AWS::SNS::Subscription
    Condition: HasEmail
    Properties:
      TopicArn: !Ref Topic
      Protocol: email
      Endpoint: !Ref AlarmEmail

  Webhook5xx:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-Webhook5xx
      AlarmDescription: The webhook is failing. Stripe retries for three days.
      Namespace: AWS/ApiGateway
      MetricName: 5xx
      Dimensions: [{Name: ApiId, Value: !Ref ApiId}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  Api5xx:
    Type: AWS::CloudWatch::Alarm
    Condition: HasApi
    Properties:
      AlarmName: !Sub ${Service}-Api5xx
      AlarmDescription: Callers of the HTTP API are getting no answer.
      Namespace: AWS/ApiGateway
      MetricName: 5xx
      Dimensions: [{Name: ApiId, Value: !Ref CallersApiId}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  # API Gateway has no metric for throttled requests: its 4xx also counts wrong keys and signatures.
  ThrottledRequests:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref GatewayLogs
      FilterPattern: '{ $.status = "429" }'
      MetricTransformations:
        - MetricNamespace: StripeEntitlements
          MetricName: GatewayThrottles
          MetricValue: "1"
          Dimensions: [{Key: service, Value: $.service}]

  GatewayThrottles:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-GatewayThrottles
      AlarmDescription: A gateway is over its rate limit, and turns away Stripe or your callers.
      Namespace: StripeEntitlements
      MetricName: GatewayThrottles
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 10
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  UnknownPlan:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-UnknownPlan
      AlarmDescription: A customer pays for a price that the catalog does not have.
      Namespace: StripeEntitlements
      MetricName: UnknownPlan
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  SignatureFailures:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-SignatureFailures
      AlarmDescription: Signatures do not match. The stored signing secret may be wrong.
      Namespace: StripeEntitlements
      MetricName: InvalidSignature
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 900
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  UnconfirmedTies:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-UnconfirmedTies
      AlarmDescription: A guess has waited ten minutes for Stripe, or the sweep is not running.
      Namespace: StripeEntitlements
      MetricName: UnconfirmedSeconds
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 600
      TreatMissingData: breaching
      AlarmActions: [!Ref Topic]

  FailedEvents:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-FailedEvents
      AlarmDescription: An event has been failing for an hour.
      Namespace: StripeEntitlements
      MetricName: FailedEventSeconds
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3600
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  Drift:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-Drift
      AlarmDescription: The nightly reconcile found rows that differed from Stripe.
      Namespace: StripeEntitlements
      MetricName: Drifted
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  Unresolved:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-Unresolved
      AlarmDescription: The nightly reconcile found subscriptions that it could not fix.
      Namespace: StripeEntitlements
      MetricName: Unresolved
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  ReconcileOverdue:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-ReconcileOverdue
      AlarmDescription: No reconcile has finished for two days.
      Namespace: StripeEntitlements
      MetricName: UnreconciledSeconds
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 172800
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  SweepFailures:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-SweepFailures
      AlarmDescription: Every sweep for ten minutes has had a chore or a link that failed.
      Namespace: StripeEntitlements
      MetricName: SweepFailures
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Minimum
      Period: 600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  UnsettledEnds:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-UnsettledEnds
      AlarmDescription: A grace, a pause or an adjustment ended 15 minutes ago, and has no audit row.
      Namespace: StripeEntitlements
      MetricName: UnsettledEndSeconds
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 900
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  ChangesUnknown:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-ChangesUnknown
      AlarmDescription: Stripe did not say what a thin event changed, so a grace may end too early.
      Namespace: StripeEntitlements
      MetricName: ChangesUnknown
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  PaymentFailed:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-PaymentFailed
      AlarmDescription: A checkout's delayed payment failed, and its subscription has not ended.
      Namespace: StripeEntitlements
      MetricName: PaymentFailed
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  WrongOrganization:
    Type: AWS::CloudWatch::Alarm
    Condition: HasBilling
    Properties:
      AlarmName: !Sub ${Service}-WrongOrganization
      AlarmDescription: A paid checkout names another organization than its customer's owner.
      Namespace: StripeEntitlements
      MetricName: WrongOrganization
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  UnpublishedChanges:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-UnpublishedChanges
      AlarmDescription: Change events have waited ten minutes for the bus.
      Namespace: StripeEntitlements
      MetricName: UnpublishedSeconds
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 600
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  EventBusMissing:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-EventBusMissing
      AlarmDescription: EventBusName names no bus in this account and region. Change events are kept.
      Namespace: StripeEntitlements
      MetricName: EventBusMissing
      Dimensions: [{Name: service, Value: !Ref Service}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  DatabaseStorage:
    Type: AWS::CloudWatch::Alarm
    Condition: OwnDatabase
    Properties:
      AlarmName: !Sub ${Service}-DatabaseStorage
      AlarmDescription: Less than 2 GB is free.
      Namespace: AWS/RDS
      MetricName: FreeStorageSpace
      Dimensions: [{Name: DBInstanceIdentifier, Value: !Ref DatabaseId}]
      Statistic: Minimum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: LessThanThreshold
      Threshold: 2000000000
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  # Lambda's Errors metric counts crashes and timeouts, but also refused requests, which reach their
  # callers as errors. The functions count their refusals, and the alarm subtracts those.
  FunctionErrors:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-FunctionErrors
      AlarmDescription: Functions are failing or timing out.
      Metrics:
        - Id: total
          Expression: SUM(METRICS("errors_")) - FILL(refused, 0)
        - Id: refused
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: StripeEntitlements
              MetricName: RefusedCalls
              Dimensions: [{Name: service, Value: !Ref Service}]
        - Id: errors_webhook
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Errors
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-webhook"}]
        - Id: errors_read
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Errors
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-read"}]
        - Id: errors_register
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Errors
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-register"}]
        - Id: errors_admin
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Errors
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-admin"}]
        - !If
          - HasBilling
          - Id: errors_billing
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Errors
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-billing"}]
          - !Ref AWS::NoValue
        - !If
          - HasUsage
          - Id: errors_usage
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Errors
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-usage"}]
          - !Ref AWS::NoValue
        - !If
          - HasApi
          - Id: errors_api
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Errors
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-api"}]
          - !Ref AWS::NoValue
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  FunctionThrottles:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${Service}-FunctionThrottles
      AlarmDescription: Lambda is refusing calls, because no concurrency is left.
      Metrics:
        - Id: total
          Expression: SUM(METRICS())
        - Id: webhook
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Throttles
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-webhook"}]
        - Id: read
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Throttles
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-read"}]
        - Id: register
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Throttles
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-register"}]
        - Id: admin
          ReturnData: false
          MetricStat:
            Period: 300
            Stat: Sum
            Metric:
              Namespace: AWS/Lambda
              MetricName: Throttles
              Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-admin"}]
        - !If
          - HasBilling
          - Id: billing
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Throttles
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-billing"}]
          - !Ref AWS::NoValue
        - !If
          - HasUsage
          - Id: usage
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Throttles
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-usage"}]
          - !Ref AWS::NoValue
        - !If
          - HasApi
          - Id: api
            ReturnData: false
            MetricStat:
              Period: 300
              Stat: Sum
              Metric:
                Namespace: AWS/Lambda
                MetricName: Throttles
                Dimensions: [{Name: FunctionName, Value: !Sub "${Service}-api"}]
          - !Ref AWS::NoValue
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Topic]

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      DashboardName: !Sub ${Service}-${AWS::Region}
      DashboardBody: !Sub
        - |
          {"widgets": [
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Outcomes", "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
                ["StripeEntitlements", "Applied", "service", "${Service}"],
                ["StripeEntitlements", "Unchanged", "service", "${Service}"],
                ["StripeEntitlements", "Duplicate", "service", "${Service}"],
                ["StripeEntitlements", "StaleOrdering", "service", "${Service}"],
                ["StripeEntitlements", "Unlinked", "service", "${Service}"],
                ["StripeEntitlements", "Ignored", "service", "${Service}"]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Failures", "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
                ["StripeEntitlements", "Failed", "service", "${Service}"],
                ["StripeEntitlements", "UnknownPlan", "service", "${Service}"],
                ["StripeEntitlements", "UnknownCustomer", "service", "${Service}"],
                ["StripeEntitlements", "InvalidSignature", "service", "${Service}"],
                ["StripeEntitlements", "WrongMode", "service", "${Service}"]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Age of the oldest backlog, seconds", "region": "${AWS::Region}", "stat": "Maximum", "period": 300, "metrics": [
                ["StripeEntitlements", "UnconfirmedSeconds", "service", "${Service}"],
                ["StripeEntitlements", "UnsettledEndSeconds", "service", "${Service}"],
                ["StripeEntitlements", "FailedEventSeconds", "service", "${Service}"],
                ["StripeEntitlements", "UnpublishedSeconds", "service", "${Service}"]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Duration p99, ms", "region": "${AWS::Region}", "stat": "p99", "period": 300, "metrics": [
                ["AWS/Lambda", "Duration", "FunctionName", "${Service}-webhook"],
                ["AWS/Lambda", "Duration", "FunctionName", "${Service}-read"],
                ["AWS/Lambda", "Duration", "FunctionName", "${Service}-register"]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Function errors", "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
                ["AWS/Lambda", "Errors", "FunctionName", "${Service}-webhook"],
                ["AWS/Lambda", "Errors", "FunctionName", "${Service}-read"],
                ["AWS/Lambda", "Errors", "FunctionName", "${Service}-register"],
                ["AWS/Lambda", "Errors", "FunctionName", "${Service}-admin"],
                ["StripeEntitlements", "RefusedCalls", "service", "${Service}"]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Nightly drift", "region": "${AWS::Region}", "stat": "Sum", "period": 86400, "metrics": [
                ["StripeEntitlements", "Drifted", "service", "${Service}"],
                ["StripeEntitlements", "Unresolved", "service", "${Service}"]]}}
            ${DatabaseWidgets}${ProxyWidgets}
          ]}
        - DatabaseWidgets: !If
            - OwnDatabase
            - !Sub |
              ,
              {"type": "metric", "width": 8, "height": 6, "properties": {
                "title": "Database CPU", "region": "${AWS::Region}", "stat": "Average", "period": 300, "metrics": [
                  ["AWS/RDS", "CPUUtilization", "DBInstanceIdentifier", "${DatabaseId}"]]}},
              {"type": "metric", "width": 8, "height": 6, "properties": {
                "title": "Free storage", "region": "${AWS::Region}", "stat": "Minimum", "period": 300, "metrics": [
                  ["AWS/RDS", "FreeStorageSpace", "DBInstanceIdentifier", "${DatabaseId}"]]}}
            - ""
          ProxyWidgets: !If
            - ShowsProxy
            - !Sub |
              ,
              {"type": "metric", "width": 8, "height": 6, "properties": {
                "title": "Proxy connections", "region": "${AWS::Region}", "stat": "Maximum", "period": 300, "metrics": [
                  ["AWS/RDS", "DatabaseConnections", "ProxyName", "${Service}"],
                  ["AWS/RDS", "DatabaseConnectionsCurrentlySessionPinned", "ProxyName", "${Service}"]]}}
            - ""

Outputs:
  TopicArn:
    Value: !Ref Topic
