AWSTemplateFormatVersion: "2010-09-09"
Description: A private Postgres behind RDS Proxy, with one login per function.

Parameters:
  Service:
    Type: String
  Size:
    Type: String
    AllowedValues: [dev, prod]
  PostgresVersion:
    Type: String
  VpcId:
    Type: AWS::EC2::VPC::Id
  SubnetIds:
    Type: CommaDelimitedList

Conditions:
  Production: !Equals [!Ref Size, prod]

Resources:
  Instance:
    Type: AWS::RDS::DBInstance
    DeletionPolicy: Snapshot
    UpdateReplacePolicy: Snapshot
    Properties:
      Engine: postgres
      EngineVersion: !Ref PostgresVersion
      DBInstanceClass: !If [Production, db.t4g.small, db.t4g.micro]
      MultiAZ: !If [Production, true, false]
      DBName: entitlements
      MasterUsername: entitlements_owner
      ManageMasterUserPassword: true
      StorageType: gp3
      AllocatedStorage: "20"
      MaxAllocatedStorage: 200
      StorageEncrypted: true
      BackupRetentionPeriod: !If [Production, 14, 3]
      CopyTagsToSnapshot: true
      DeletionProtection: true
      AutoMinorVersionUpgrade: true
      PubliclyAccessible: false
      DBSubnetGroupName: !Ref Subnets
      DBParameterGroupName: !Ref Settings
      VPCSecurityGroups: [!Ref InstanceSecurityGroup]

  Subnets:
    Type: AWS::RDS::DBSubnetGroup
    Properties:
      DBSubnetGroupDescription: !Ref Service
      SubnetIds: !Ref SubnetIds

  Settings:
    Type: AWS::RDS::DBParameterGroup
    Properties:
      Description: !Ref Service
      Family: postgres16
      Parameters:
        rds.force_ssl: "1"

  # ---- The proxy lets many short-lived functions share a few connections.

  Proxy:
    Type: AWS::RDS::DBProxy
    Properties:
      DBProxyName: !Ref Service
      EngineFamily: POSTGRESQL
      RequireTLS: true
      RoleArn: !GetAtt ProxyRole.Arn
      VpcSubnetIds: !Ref SubnetIds
      VpcSecurityGroupIds: [!Ref ProxySecurityGroup]
      Auth:
        - SecretArn: !GetAtt Instance.MasterUserSecret.SecretArn
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref WebhookLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref ReadLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref RegisterLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref AdminLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256

  ProxyTarget:
    Type: AWS::RDS::DBProxyTargetGroup
    Properties:
      DBProxyName: !Ref Proxy
      TargetGroupName: default
      DBInstanceIdentifiers: [!Ref Instance]
      ConnectionPoolConfigurationInfo:
        ConnectionBorrowTimeout: 5 # the default of 120 s outlasts every caller
        MaxConnectionsPercent: 90

  ProxyRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: rds.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: read-logins
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource:
                  - !GetAtt Instance.MasterUserSecret.SecretArn
                  - !Ref WebhookLogin
                  - !Ref ReadLogin
                  - !Ref RegisterLogin
                  - !Ref AdminLogin

  # ---- The migrate function creates a database role for each of these.

  WebhookLogin:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: !Sub ${Service} database login of the webhook function.
      GenerateSecretString:
        SecretStringTemplate: '{"username": "entitlements_webhook"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  ReadLogin:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: !Sub ${Service} database login of the read function.
      GenerateSecretString:
        SecretStringTemplate: '{"username": "entitlements_read"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  RegisterLogin:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: !Sub ${Service} database login of the register function.
      GenerateSecretString:
        SecretStringTemplate: '{"username": "entitlements_register"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  AdminLogin:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: !Sub ${Service} database login of the admin function.
      GenerateSecretString:
        SecretStringTemplate: '{"username": "entitlements_admin"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  # ---- Functions reach the proxy, the proxy reaches the database, and nothing else reaches either.

  ClientSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Functions
      VpcId: !Ref VpcId
      SecurityGroupEgress:
        - Description: Stripe and AWS
          IpProtocol: tcp
          FromPort: 443
          ToPort: 443
          CidrIp: 0.0.0.0/0

  ProxySecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: RDS Proxy
      VpcId: !Ref VpcId
      SecurityGroupIngress:
        - Description: Functions
          IpProtocol: tcp
          FromPort: 5432
          ToPort: 5432
          SourceSecurityGroupId: !Ref ClientSecurityGroup

  ClientsToProxy:
    Type: AWS::EC2::SecurityGroupEgress
    Properties:
      Description: RDS Proxy
      GroupId: !Ref ClientSecurityGroup
      IpProtocol: tcp
      FromPort: 5432
      ToPort: 5432
      DestinationSecurityGroupId: !Ref ProxySecurityGroup

  InstanceSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Postgres
      VpcId: !Ref VpcId
      SecurityGroupIngress:
        - Description: RDS Proxy
          IpProtocol: tcp
          FromPort: 5432
          ToPort: 5432
          SourceSecurityGroupId: !Ref ProxySecurityGroup

Outputs:
  InstanceId:
    Value: !Ref Instance
  ProxyEndpoint:
    Value: !GetAtt Proxy.Endpoint
  SubnetIds:
    Value: !Join [",", !Ref SubnetIds]
  ClientSecurityGroup:
    Value: !Ref ClientSecurityGroup
  OwnerLogin:
    Value: !GetAtt Instance.MasterUserSecret.SecretArn
  WebhookLogin:
    Value: !Ref WebhookLogin
  ReadLogin:
    Value: !Ref ReadLogin
  RegisterLogin:
    Value: !Ref RegisterLogin
  AdminLogin:
    Value: !Ref AdminLogin
